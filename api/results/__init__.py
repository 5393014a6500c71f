"""Results as plain records: arrays, numbers and text, with one way to and from a dict."""
