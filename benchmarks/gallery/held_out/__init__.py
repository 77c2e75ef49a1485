"""A blind test. Do not tune on these models: run them once a design is frozen, and report that."""
