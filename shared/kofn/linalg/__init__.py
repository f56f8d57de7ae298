"""Algorithms made of many products. They are given the products as functions, and know no backend."""
