"""Tables and blocks, each in memory and on Spark. Only this package knows which is in use."""
