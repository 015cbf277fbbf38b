"""What a solve returns: values, tables and plots."""
