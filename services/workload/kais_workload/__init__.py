"""The workload is the synthetic service, which echoes each request after its run time."""
