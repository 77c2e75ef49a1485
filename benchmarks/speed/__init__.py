"""What a fit costs, beside other tools and as models grow. Read ``compare.py`` first."""
