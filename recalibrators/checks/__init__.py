"""The one place that checks scores, labels, weights and options. Rows in messages count from 0."""
