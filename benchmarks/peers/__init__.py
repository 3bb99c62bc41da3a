"""activerel beside other reliability tools. Only `__main__` may import activerel at the top."""
