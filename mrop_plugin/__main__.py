from mrop_plugin.cli import main

main()
