"""The search for linear ratios by HiGHS: for large LPs, rays and zeros of denominators."""
