"""Spark, on a cluster or in local mode. No other folder imports pyspark, py4j or delta."""
