"""Makes figures, tables and pages from run folders."""
