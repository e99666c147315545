# packages: redis-server redis-tools
ask() { redis-cli -s "$PWD/socket" "$@"; }
serve() {
    redis-server --port 0 --unixsocket "$PWD/socket" --enable-debug-command yes --logfile log &
    for _ in $(seq 600); do [ "$(ask ping 2> /dev/null)" = PONG ] && break || sleep 0.1; done
}
serve
ask debug populate 100000
ask bgsave
redis-benchmark -s "$PWD/socket" -n 5000 -c 8 -q -t get,incr,lpush,lpop,sadd,zadd,lrange_100 > /dev/null
for _ in $(seq 600); do ask info persistence | grep -q 'bgsave_in_progress:0' && break || sleep 0.1; done
ask eval 'return #redis.call("keys", "key:1*")' 0
ask shutdown nosave
wait
serve
ask debug digest
ask shutdown nosave
wait
