"""Cross-validation from one fit: reweight the draws, integrate where that fails, and else refit."""
