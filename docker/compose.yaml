# A master and two workers, which publish no port. All of them see the folder $DATA as /data.
x-node: &node
  image: sparklink
  pull_policy: never
  init: true
  volumes: ["${DATA:?set DATA to the folder of your files}:/data"]

x-worker: &worker
  <<: *node
  depends_on: [master]
  command: spark-class org.apache.spark.deploy.worker.Worker --cores 2 --memory 2g --work-dir /tmp/work spark://master:7077

services:
  master:
    <<: *node
    build: {context: .., dockerfile: docker/Dockerfile}
    command: spark-class org.apache.spark.deploy.master.Master --host master
  worker-1: *worker
  worker-2: *worker
  submit:
    <<: *node
    profiles: [submit]
    depends_on: [worker-1, worker-2]
    entrypoint:
      - sh
      - -c
      - >-
        exec spark-submit --master spark://master:7077 --conf spark.driver.host="$$(hostname -i)"
        --properties-file /opt/sparklink/conf/spark-small.conf --load-spark-defaults
        /opt/sparklink/jobs/run.py "$$@"
      - submit
