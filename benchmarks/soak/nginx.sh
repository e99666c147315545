# packages: nginx-light curl
configure() {
    cat > nginx.conf <<END
worker_processes 2; daemon off; pid nginx.pid; error_log error.log;
events {}
http {
    access_log off; gzip on; gzip_types *;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    server { listen unix:$PWD/socket; root /usr/include; location ~ ^/say/(.*) { return 200 "$1 \$1\n"; } }
}
END
}
fetch() { curl -sS --compressed --unix-socket "$PWD/socket" "$@"; }
await() { for _ in $(seq 600); do [ "$(fetch http://localhost/say/up 2> /dev/null)" = "$1 up" ] && break || sleep 0.1; done; }
configure old
nginx -p "$PWD" -c nginx.conf -e error.log &
await old
fetch 'http://localhost/say/[1-500]' 'http://localhost/{stdio,elf}.h' | sha256sum
configure new
kill -HUP $!
await new
sleep 1
fetch 'http://localhost/say/[1-500]' | sha256sum
kill -QUIT $!
wait
