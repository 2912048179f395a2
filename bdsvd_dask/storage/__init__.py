"""Bytes on a disk or behind a URL: locations, credentials, retries and Zarr stores."""
