"""What every package may use: errors, time, logs and small helpers."""
