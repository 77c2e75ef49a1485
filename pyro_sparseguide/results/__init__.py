"""What a fit returns: summaries, diagnostics, predictions, ArviZ data, figures and files."""
