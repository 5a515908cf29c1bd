"""The one SQLite file: tiles, jobs and state. Rows are flipped between XYZ and TMS only here."""
