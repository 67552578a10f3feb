name: oracle_ls
