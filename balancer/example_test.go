package balancer_test

import (
	"fmt"
	"log"

	"github.com/spliced/spliced/balancer"
)

func Example() {
	var pool balancer.Pool[string]
	pool.Set(balancer.RoundRobin, 0, []*balancer.Member[string]{
		{Value: "small", State: balancer.NewState(), Weight: 1},
		{Value: "large", State: balancer.NewState(), Weight: 2},
	})
	for range 3 {
		member, err := pool.Pick(balancer.Request{})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(member.Value)
		member.State.Release()
	}
	// Output:
	// small
	// large
	// large
}
