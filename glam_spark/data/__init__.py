"""From files to blocks of cases: reading, layouts, checks, aggregation, packing, simulation."""
