# packages: postgresql
bin=$(ls -d /usr/lib/postgresql/*/bin | tail -n 1)
mkdir data
as_owner=
if [ "$(id -u)" = 0 ]; then # the server refuses to run as root
    chown postgres data
    as_owner="setpriv --reuid postgres --regid postgres --clear-groups"
fi
export PGHOST=$PWD/data PGUSER=soak PGDATABASE=postgres
$as_owner "$bin/initdb" -N -A trust -U soak data > /dev/null
$as_owner "$bin/postgres" -D data -k "$PGHOST" -c listen_addresses= -c fsync=off -c jit=off 2> log &
for _ in $(seq 600); do "$bin/pg_isready" -q && break || sleep 0.1; done
"$bin/pgbench" -i -q -s 1 2> /dev/null
"$bin/pgbench" -c 4 -j 2 -t 250 --random-seed 1 2> /dev/null | grep 'actually processed'
"$bin/psql" -Atc 'select count(*), sum(delta) = (select sum(abalance) from pgbench_accounts) from pgbench_history'
kill -INT $!
wait
