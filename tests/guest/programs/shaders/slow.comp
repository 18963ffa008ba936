// SPDX-License-Identifier: GPL-2.0

#version 450

layout(binding = 0) buffer Result {
	uint word;
};

// The words of gpu_stream::Deed::uniforms.
layout(push_constant) uniform Constants {
	float depth;
	uint unused;
	uint mark;
	uint deed;
};

// A guess at what one thread does in that time.
const uint ROUNDS_PER_MS = 50000;

void main()
{
	uint state = mark;

	for (uint left = (deed & 0xffffff) * ROUNDS_PER_MS; left > 0; left--)
		state = state * state + left;
	word = state;
}
