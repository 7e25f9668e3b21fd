from dmnl_jax.cli.main import main

main()
