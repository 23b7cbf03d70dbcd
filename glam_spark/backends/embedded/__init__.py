"""The engine for one machine, with no JVM: DuckDB for tables, threads for blocks, and delta-rs."""
