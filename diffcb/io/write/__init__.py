"""Tables and deals out."""
