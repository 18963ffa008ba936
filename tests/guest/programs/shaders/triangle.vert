// SPDX-License-Identifier: GPL-2.0

#version 450

layout(location = 0) in vec2 corner;
layout(location = 1) in vec2 place;
layout(push_constant) uniform Draw { float depth; };

void main()
{
	gl_Position = vec4(corner + place, depth, 1);
}
