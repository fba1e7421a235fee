"""QR codes: a square of modules, of which the finders are known."""
