# Databricks notebook source
# MAGIC %md
# MAGIC # Link two tables
# MAGIC Attach the sparklink wheel first, without its extra `spark`. Then fill in the widgets, and run all cells.

# COMMAND ----------

import sparklink

dbutils.widgets.text("first", "main.people.census", "First table")
dbutils.widgets.text("second", "main.people.survey", "Second table")
dbutils.widgets.text("job", "", "Job file (empty for the suggested job)")
dbutils.widgets.text("work", "/Volumes/main/people/scratch/sparklink", "Work location")
dbutils.widgets.text("out", "table:main.people.linkage", "Result")

tables = [spark.read.table(dbutils.widgets.get(name)) for name in ("first", "second")]
job = dbutils.widgets.get("job") or None

# COMMAND ----------

if job is None:
    print(sparklink.suggest(*tables))

# COMMAND ----------

result = sparklink.link(*tables, job=job, work=dbutils.widgets.get("work"))
result.save(dbutils.widgets.get("out"), overwrite=True)

# COMMAND ----------

displayHTML(result.report().html)

# COMMAND ----------

display(result.links)
