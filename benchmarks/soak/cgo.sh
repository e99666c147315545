# packages: golang-go gcc
export GOCACHE=$PWD/cache GOPATH=$PWD/go GOFLAGS=-mod=mod GOPROXY=off
cat > main.go <<'END'
package main

// #include <stdlib.h>
// #include <string.h>
// static long sum(char *text) { long n = 0; for (char *c = text; *c; c++) n += *c; return n + strlen(text); }
import "C"

import (
	"fmt"
	"os/exec"
	"runtime"
	"unsafe"
)

func main() {
	totals := make(chan int64)
	for worker := 0; worker < 8; worker++ {
		go func() {
			var total int64
			for i := 0; i < 100000; i++ {
				text := C.CString(fmt.Sprint("line ", i))
				total += int64(C.sum(text))
				C.free(unsafe.Pointer(text))
			}
			runtime.GC()
			totals <- total
		}()
	}
	for worker := 0; worker < 8; worker++ {
		fmt.Println(<-totals)
	}
	defer func() { fmt.Println(recover(), exec.Command("true").Run()) }()
	var missing *int
	fmt.Println(*missing)
}
END
go build -o main main.go
./main
