"""The review page: pairs in a browser, with the answers kept in a sheet."""
