"""The judge: small networks that tell, region by region, whether undoing a blur does good."""
