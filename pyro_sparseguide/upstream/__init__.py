"""Every use of a private name of torch or Pyro: the place to look when either changes."""
