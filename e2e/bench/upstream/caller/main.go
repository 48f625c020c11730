// Command caller makes the two kinds of load that wrk cannot: a steady rate, and streams that stay open.
//
// It sends the HTTP request in a file, and ends with an error at the first answer that is not 200.
package main

import (
	"bufio"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"sort"
	"time"
)

var (
	address     = flag.String("address", "", "host and port to call")
	file        = flag.String("request", "", "file with one whole HTTP request")
	connections = flag.Int("connections", 32, "how many to open")
	rate        = flag.Float64("rate", 0, "requests a second; 0 opens a stream on each connection until standard input closes")
	duration    = flag.Duration("duration", 5*time.Second, "how long to keep the rate up")
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

type connection struct {
	net.Conn
	reader *bufio.Reader
}

func dial() connection {
	socket := must(net.Dial("tcp", *address))
	return connection{socket, bufio.NewReader(socket)}
}

func (c connection) ask(request []byte) io.Reader {
	must(c.Write(request))
	response := must(http.ReadResponse(c.reader, nil))
	if response.StatusCode != http.StatusOK {
		log.Fatal(response.Status)
	}
	return response.Body
}

func main() {
	flag.Parse()
	if request := must(os.ReadFile(*file)); *rate == 0 {
		hold(request)
	} else {
		pace(request)
	}
}

func hold(request []byte) {
	for i := 0; i < *connections; i++ {
		body := dial().ask(request)
		go func() {
			must(io.Copy(io.Discard, body))
			log.Fatal("a stream ended")
		}()
	}
	fmt.Println("open")
	must(io.Copy(io.Discard, os.Stdin))
}

// A latency counts from the moment of sending, since the timer's own lateness would swamp it.
func pace(request []byte) {
	began, gap, results := time.Now(), time.Duration(float64(time.Second) / *rate), make(chan []time.Duration)
	for i := 0; i < *connections; i++ {
		go func(c connection, number int) {
			var times []time.Duration
			for ; time.Duration(number)*gap < *duration; number += *connections {
				time.Sleep(time.Until(began.Add(time.Duration(number) * gap)))
				sent := time.Now()
				must(io.Copy(io.Discard, c.ask(request)))
				times = append(times, time.Since(sent))
			}
			results <- times
		}(dial(), i)
	}
	var all []time.Duration
	for i := 0; i < *connections; i++ {
		all = append(all, <-results...)
	}
	sort.Slice(all, func(a, b int) bool { return all[a] < all[b] })
	fmt.Printf(`{"rate":%f,"p50":%d,"p99":%d}`+"\n",
		float64(len(all))/time.Since(began).Seconds(), all[len(all)/2].Microseconds(), all[len(all)*99/100].Microseconds())
}
