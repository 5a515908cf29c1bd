"""Taking jobs from queued to finished."""
