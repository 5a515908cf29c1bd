from satcached.cli import main

main()
