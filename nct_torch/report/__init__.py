"""Tables, text, plots and the HTML report."""
