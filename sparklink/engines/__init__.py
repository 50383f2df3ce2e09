"""Running a stage's function over its tasks, in this process or on Spark. There is no linkage logic here."""
