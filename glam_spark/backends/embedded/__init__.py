"""One machine and no JVM: DuckDB for tables, a thread pool for blocks, delta-rs for Delta."""
