// SPDX-License-Identifier: GPL-2.0

#version 450

void main()
{
}
