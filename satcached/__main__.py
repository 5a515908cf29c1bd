from satcached.cli import main

main(prog_name="satcached")
