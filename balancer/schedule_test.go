package balancer

import (
	"cmp"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestSlotsComeOutInTheOrderOfASort(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var slots []slot
		for i, at := range rapid.SliceOfN(rapid.Float32Range(0, 1), 1, 200).Draw(t, "points") {
			slots = append(slots, slot{at, int32(i)})
		}
		got := inOrder(slots)
		slices.SortStableFunc(slots, func(a, b slot) int { return cmp.Compare(a.at, b.at) })
		if !slices.EqualFunc(got, slots, func(member int32, s slot) bool { return member == s.member }) {
			t.Fatalf("the order is %v, want that of %v", got, slots)
		}
	})
}
