"""What people look at: tables, plots, figures and the report."""
