"""Variables, models, signals and their integration."""
