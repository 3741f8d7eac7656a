"""Run folders in; figures, tables and pages out."""
