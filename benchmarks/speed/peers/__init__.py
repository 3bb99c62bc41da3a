"""activerel beside other reliability tools. No file here may import activerel at the top."""
