"""The covariance of β̂. `assembly` puts it together; the other modules are its parts."""
