"""The three ways from files to a result: links between two files, entities, and Sadinle and Fienberg's tuples."""
