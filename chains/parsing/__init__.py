"""From text, cells or a DataFrame to the checked moves of a chain.

A reader gives `Entries` and says nothing of probability; `assembly` decides what chain they are.
Files and the constructors of chains both read through here, so both follow the same rules.
"""
