"""The fitting loops, their stopping rules, and refinement by HMC."""
