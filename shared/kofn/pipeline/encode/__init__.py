"""Encoding: stage a matrix, cut it into stripes, code each stripe, and publish the manifest."""
