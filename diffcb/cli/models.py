def models() -> None:
    """List the installed models and their fields."""
