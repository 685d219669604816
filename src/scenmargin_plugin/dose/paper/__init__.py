"""The paper's two dose models."""
