"""What would make an answer wrong, and the words that name its cause. The folders say when.

- ``at_start``: on the model's first runs. Its sites, shapes and data, and a finite start.
- ``at_trace``: once it is recorded. The replay and the gradient are held to Pyro's own.
- ``at_answer``: at draws of the fitted Gaussian, where all that may have turned out otherwise.

``NaturalSVI`` repeats some of each as it goes. Read ``at_answer/review.py`` first.
"""
