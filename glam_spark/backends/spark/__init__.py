"""The Spark engine, on a cluster or locally. No other folder imports pyspark, py4j or delta."""
