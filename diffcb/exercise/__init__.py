"""How the holder and the issuer use their rights. `base` has the interface."""
