"""Images brought onto one another: resampling, registration, and the coarse images that a scan is placed by."""
