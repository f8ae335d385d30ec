package balancer

import (
	"cmp"
	"slices"
)

// maxSchedule bounds the work of a change. Weights that add up to more are scaled down.
const maxSchedule = 1 << 17

// A slot is one turn of a member, at a point from 0 up to 1.
type slot struct {
	at     float32
	member int32
}

// schedule lays each member's turns at equal steps around a circle, starting from a point of its own,
// so that neither a heavy member nor a crowd of light ones comes in a burst.
func schedule[T any](members []*Member[T]) []int32 {
	divisor, sum := 0, 0
	for _, m := range members {
		sum += m.Weight
		for rest := m.Weight; rest != 0 && divisor != 1; {
			divisor, rest = rest, divisor%rest
		}
	}
	if sum == divisor*len(members) { // equal weights
		order := make([]int32, len(members))
		for i := range order {
			order[i] = int32(i)
		}
		return order
	}
	slots := make([]slot, 0, min(sum/divisor, maxSchedule+len(members)))
	for i, m := range members {
		turns := m.Weight / divisor
		if sum/divisor > maxSchedule {
			turns = max(1, int(float64(m.Weight)*maxSchedule/float64(sum)))
		}
		phase := (float64(i) + 0.5) / float64(len(members))
		for turn := range turns {
			slots = append(slots, slot{float32((float64(turn) + phase) / float64(turns)), int32(i)})
		}
	}
	return inOrder(slots)
}

// inOrder is a bucket sort: the slots are evenly spread, so it takes linear time.
func inOrder(slots []slot) []int32 {
	bucket := func(s slot) int { return min(int(s.at*float32(len(slots))), len(slots)-1) }
	next := make([]int32, len(slots)+1) // for each bucket, where its next slot goes
	for _, s := range slots {
		next[bucket(s)+1]++
	}
	for i := range slots {
		next[i+1] += next[i]
	}
	order := make([]int32, len(slots)) // indexes of slots, at first
	for i, s := range slots {
		order[next[bucket(s)]] = int32(i)
		next[bucket(s)]++
	}
	start := int32(0)
	for _, end := range next {
		if end-start > 1 {
			slices.SortStableFunc(order[start:end], func(a, b int32) int { return cmp.Compare(slots[a].at, slots[b].at) })
		}
		start = end
	}
	for i, index := range order {
		order[i] = slots[index].member
	}
	return order
}
