"""The spots of a plan, and where they go."""
