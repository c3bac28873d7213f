"""Columns of numbers from spreadsheets and instruments: their cells, headings and units."""
